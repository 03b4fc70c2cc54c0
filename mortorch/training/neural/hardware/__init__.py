"""Chooses the chunk and the kernel that suit a device."""
