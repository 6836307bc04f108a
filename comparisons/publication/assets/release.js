for (const root of document.querySelectorAll(".listing")) listing(root, 15).show();
