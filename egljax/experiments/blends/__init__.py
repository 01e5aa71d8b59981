"""The bias, the noise and the speed of ``calibrate_image`` on blended scenes, beside its peers."""
