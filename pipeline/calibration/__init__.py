"""What a method is and may touch, and the loop that does its runs."""
