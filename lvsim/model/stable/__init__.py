"""What the method `stable` adds: informed starts, learnt sharing and regrouping."""
