"""What others see of the controller: its gRPC services and client, status, metrics and TLS."""
