"""How results are shown to a person, where several commands share that or it is long."""
