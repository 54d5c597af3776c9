"""The paper's model: tasks as lumps of cycles, in queues at K devices and one server."""
