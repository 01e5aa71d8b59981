"""What is measured: stamps and whole images, with their noise and PSF models."""
