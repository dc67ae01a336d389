"""SandboxFusion's `POST /run_code`, translated to the server's services. Its guide lists the differences."""
