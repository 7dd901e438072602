"""Events in, from trees and tables. Their readers are imported by the first fill."""
