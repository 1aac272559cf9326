"""What the controller does with punted packets. Nothing here does I/O or reads a clock."""
