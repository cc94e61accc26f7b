"""What is known about particular recorders: their channels, their faults and their flights."""
