"""One search spread over many workers, whatever carries the messages between them."""
