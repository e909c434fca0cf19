"""Meshes of simplices, the shapes and files that they come from, and domains that need one."""
