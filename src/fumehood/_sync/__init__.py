"""The blocking API. Each class and function wraps its counterpart in the asyncio core."""
