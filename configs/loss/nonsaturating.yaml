name: nonsaturating
