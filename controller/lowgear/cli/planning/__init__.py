"""The commands that need no running controller: they fit, plan and judge policies."""
