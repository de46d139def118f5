"""The user's tables and columns, whatever their container and type."""
