"""Six guesses at whether a write to guarded memory was meant, or is a fault.

**This folder is closed to additions.** Programs rely on these six, but each has cases that it gets
wrong. Answer a new case with an error that tells the user to call `refresh`.
"""
