"""What `auto` and `pooled` share: weekly log counts as a common trend plus local ones."""
