"""The search for programs that behave differently on the base commit and on the head."""
