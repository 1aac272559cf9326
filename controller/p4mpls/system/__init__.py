"""What the controller needs of its machine: files, processes, event loops and tasks."""
