"""The page that says whether a plan is worth deploying: its content, wording and charts."""
