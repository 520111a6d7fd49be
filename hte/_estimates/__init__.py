"""What a result offers beyond its tests: subgroups, drivers and curves."""
