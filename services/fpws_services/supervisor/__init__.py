"""The process that starts, watches and restarts the services, and owns the status socket."""
