"""How to get from one revision to the next without overloading a server. No I/O, but for logs."""
