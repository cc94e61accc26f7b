"""What the parameters of all CPDs share: constraints, copies, and numerical maximisation."""
