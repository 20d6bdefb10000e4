"""What an operator may ask of a running service.

`requests` carries a request to the service, and `handler` carries it out. A pause, a mode, a hold and a
tightened limit last, as `orders`. `open_advice` holds what may still be approved.
"""
