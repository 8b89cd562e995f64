from ._import import import_agent as import_agent
