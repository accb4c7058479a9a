"""What a user can ask for, and its checks."""
