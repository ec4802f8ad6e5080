"""The one place where a program is applied or advanced."""
