"""What a user is told: checks of arguments, errors, warnings, notes and progress."""
