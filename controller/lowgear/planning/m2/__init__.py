"""Model (M2) of Baik and Ko, IISE Transactions 55(12), 2023: its bound, θ, and its solvers."""
