"""What the logs can tell before any GP: the actuators, dry friction, a robot's drives, and the inputs' gains."""
