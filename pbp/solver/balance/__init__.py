"""Load balance: moving the cuts between the blocks as the work moves."""
