"""MNE objects in, plain arrays out. Every check of a user's input is here."""
