"""From a file's grid, projection and components to the even grid of a record."""
