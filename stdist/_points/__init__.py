"""Models for data at stations."""
