size: null # null is the network's own default
bootstrap: true
chunk: null # members that train side by side
first_member: 0
