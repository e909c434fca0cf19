"""What a folder still lacks, cut into tasks and dealt to shards."""
