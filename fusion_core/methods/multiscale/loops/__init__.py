"""The compiled inner loops. They carry out the equations of the modules above, and hold none of the model's choices."""
