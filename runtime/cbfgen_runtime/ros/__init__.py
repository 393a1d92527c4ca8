"""What a package from `cbfgen export --format ros2` runs. Only `node` imports ROS."""
