"""Variables, the network that ties them together, and the data that it is shown."""
