"""What a run finds and leaves behind: scores, figures, the verdict, and its folder."""
