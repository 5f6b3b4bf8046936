"""Finding the cheapest speeds for fixed shares, by simulation. tuner.py is the way in."""
