"""The paper's batch regression over a whole recording."""
