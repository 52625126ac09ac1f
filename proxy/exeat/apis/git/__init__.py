"""git's smart HTTP protocol: what a push asks for, the objects in its pack, and the commits and files that they make.

The formats are those of gitprotocol-http(5), gitprotocol-pack(5) and gitformat-pack(5).
"""
