"""How deep the loop digs, and how well it learns. Each closes the loop in one process."""
