"""The database, its migrations, and the encryption of secrets."""
