"""From an unknown loop to a tuned one: a test, a design, and a trial of the new settings."""
