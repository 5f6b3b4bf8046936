"""The page that says whether a plan is worth deploying."""
