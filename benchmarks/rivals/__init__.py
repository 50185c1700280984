"""The problems and the methods that peers.py compares."""
