"""What nodes and clients share: messages, parameters, quality of service, DDS and scheduling."""
