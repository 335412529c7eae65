"""The measurements that tell whether a point is a minimum."""
