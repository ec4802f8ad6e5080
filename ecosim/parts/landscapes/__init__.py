"""Where patches lie, and how they are joined."""
