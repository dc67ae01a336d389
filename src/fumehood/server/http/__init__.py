"""What the APIs' routes share of HTTP and WebSockets: request limits, responses, paging, relays and proxies."""
