DATA = Label("@main//:data")
