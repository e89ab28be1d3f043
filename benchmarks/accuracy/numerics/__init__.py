"""Small linear and mixed-integer models as people write them, with exact references."""
