"""The engines that run a solve, and its layout on devices."""
