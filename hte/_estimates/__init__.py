"""What a result offers beyond its tests: means, slopes, subgroups, curves and predictions."""
