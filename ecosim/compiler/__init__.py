"""From a blueprint to one program, its transforms, and machine code for it."""
